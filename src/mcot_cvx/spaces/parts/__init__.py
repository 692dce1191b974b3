"""The parts of a `Joint` as one kind of choice, whose chunks wrap those of the other kinds."""
