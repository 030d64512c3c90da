"""From a Diagram to a Plan, and on to a Program."""
