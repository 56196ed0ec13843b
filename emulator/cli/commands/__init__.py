"""The commands of `swim-emulator`. Each imports what it needs as it runs, so that --help is quick."""
