"""What all minimisers share: arguments, the objective, the outer loop and stopping tests."""
