"""Copies of all that a call can reach, so that a plan can try the function and change nothing."""

from sparsetile.planning.replicas.copier import Replicas
from sparsetile.planning.replicas.withheld import TrialStopped

__all__ = ["Replicas", "TrialStopped"]
