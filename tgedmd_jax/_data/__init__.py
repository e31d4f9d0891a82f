"""What is evaluated, and where: bases, samples, and the one loop over batches."""
