"""What every race shares: its declaration, its runner, and the tables of its figures."""
