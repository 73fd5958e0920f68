"""Copies of all that a call can reach, so that a plan can try the function and change nothing."""

from sparsetile.runtime.shadows.copier import Shadows
from sparsetile.runtime.shadows.withheld import TrialStopped

__all__ = ["Shadows", "TrialStopped"]
