"""The readable definition of each stage, and the tests' oracle."""
