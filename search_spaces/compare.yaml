description: How do the methods of --method fare beside each other, on the problems of --problem?
