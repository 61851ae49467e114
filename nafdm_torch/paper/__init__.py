"""The paper's figures, and its claims beside what they measure."""
