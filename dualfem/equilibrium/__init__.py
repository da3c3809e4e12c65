"""The equilibrium solution: a stress that balances the loads exactly."""
