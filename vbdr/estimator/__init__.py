"""The scikit-learn layer: features, response, base learners, ensemble, report."""
