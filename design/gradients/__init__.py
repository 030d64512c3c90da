"""Methods that evaluate the objective and its gradient with respect to D."""
