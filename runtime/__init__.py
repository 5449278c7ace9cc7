"""The Millpilot runtime. Its Python modules are private: the commands and file formats are the interface."""
