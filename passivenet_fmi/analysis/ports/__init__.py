"""Certificates for agents with several ports. docs/ideas/several-ports.md has the proofs."""
