"""Events between the steps of any integrator."""
