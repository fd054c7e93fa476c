"""All that exists only for old files: migrations, and the behaviour that those files rely on."""
