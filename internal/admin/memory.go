package admin

// Memory is an estimate of what a configuration takes once its tables are full. It leaves out
// the HTTP tier's connections.
type Memory struct {
	Bytes int `json:"bytes"`
	// ExtraBytes is what a reload builds while the previous configuration still has its own.
	ExtraBytes int `json:"extra_bytes"`
	// Parts add up to Bytes. The largest comes first.
	Parts []MemoryPart `json:"parts"`
}

// MemoryPart is the memory that goes to one purpose.
type MemoryPart struct {
	Name  string `json:"name"`
	Bytes int    `json:"bytes"`
	// Remedy says how to make it smaller, if that is possible.
	Remedy string `json:"remedy,omitempty"`
}
