"""The commands' flags. Nothing here imports anything slow, so --help is quick."""
