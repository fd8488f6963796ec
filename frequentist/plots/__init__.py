"""Figures, shared by both paradigms. Matplotlib is loaded when the first one is drawn."""
