"""The scikit-learn face: tables to arrays, scaling, defaults and summaries."""
