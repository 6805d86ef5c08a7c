"""What an analysis warns of, in its inputs and in its estimates."""
