"""Reruns of published experiments, and studies of how often the verdict is right."""
