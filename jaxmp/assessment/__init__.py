"""What a posterior says of its model and its data: the misfit, and what the data taught."""
