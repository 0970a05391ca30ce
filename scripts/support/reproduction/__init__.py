"""The parts of reproduce_paper.py: what is evaluated, the figures, and the stated numbers."""
