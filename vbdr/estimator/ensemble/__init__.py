"""The search for the mixtures to average: candidates, restarts and selection."""
