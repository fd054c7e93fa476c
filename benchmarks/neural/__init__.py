"""`NeuralMixture` on simulators."""
