"""Channels that delete and insert symbols, DNA among them, with their codes and models."""
