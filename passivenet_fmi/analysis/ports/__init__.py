"""Certificates for agents with several ports. docs/several-ports.md has the proofs."""
