"""All that keeps the programs and the stored runs of earlier releases working.

``names`` is installed once, on import. ``runs`` is asked only where a stored run is opened.
"""
