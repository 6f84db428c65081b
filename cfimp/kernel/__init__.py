"""The compiled parts of the forest and of the learners. `cfimp._tree` puts the forest's together."""
