"""The same resident product on other frameworks, and the harness that times them beside ours.

Each peer is written as its own manual advises.
"""
