"""The objects that `import qam` gives: a run, its data and its agent, all in the environment's own units."""
