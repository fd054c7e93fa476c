"""Gates: how a mixture shares a row among its experts."""
