"""From the exposures of a quasar to their pairs, on one grid."""
