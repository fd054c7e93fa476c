"""The scikit-learn layer: features, response, guides, ensemble, report."""
