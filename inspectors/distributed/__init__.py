"""Where a rank's schedule must stop for halos."""
