"""Stages that repeat a cheap iteration: gradient steps and operator splitting."""
