"""Plots of any result, and the style that all figures share. Private."""
