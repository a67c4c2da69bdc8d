"""The config: its schema, and its composition by Hydra."""
