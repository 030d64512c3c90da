"""Drawing block diagrams, by a layered (Sugiyama) layout."""
