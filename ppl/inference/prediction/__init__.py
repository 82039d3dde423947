"""Drawing and scoring the observed variables."""
