"""Float64 numerical routines. This layer imports nothing but torch."""
