"""From rows to a distribution: the averaged mixtures, and the adjustments that follow."""
