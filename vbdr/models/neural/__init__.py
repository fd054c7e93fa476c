"""`NeuralMixture`: a mixture of experts on the features of a network."""
