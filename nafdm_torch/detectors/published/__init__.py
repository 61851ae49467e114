"""The named networks of the field, each written from its paper's equations."""
