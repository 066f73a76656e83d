"""The live analysis: estimators, the engine that runs them, and measures of tuning."""
