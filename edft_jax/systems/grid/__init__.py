"""The paper's model: electrons on a uniform grid in the unit box."""
