"""Renumber the rows so that neighbours lie close, and cut them into blocks."""
