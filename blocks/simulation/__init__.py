"""The generator's model of users and channels. No receiver block imports it."""
