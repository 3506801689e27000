"""What every other package uses: messages, files, settings and JAX's context. No physics."""
