"""Prove a schedule right, without the summaries that it was made from."""
