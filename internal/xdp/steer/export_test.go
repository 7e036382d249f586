package steer

import "github.com/cilium/ebpf"

// Run has the kernel run the program on a frame, which it sends nowhere.
func (p *Program) Run(frame []byte) (verdict uint32, out []byte, err error) {
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err = p.objects.Steer.Run(&options)
	return verdict, options.DataOut, err
}

// CacheMemory is the entries of both families.
func (s *Steering) CacheMemory() [][]byte {
	return [][]byte{s.cacheMemory["cache4"], s.cacheMemory["cache6"]}
}
