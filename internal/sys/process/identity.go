package process

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
)

// Identity names a process in a file. Unlike a PID alone, it never comes to mean another.
type Identity struct {
	PID     int    `json:"pid"`
	Started int64  `json:"started"` // in ticks after boot
	Boot    string `json:"boot"`
}

// Identify reports false if there is no such process, or it is hidden from this user.
func Identify(pid int) (id Identity, found bool) {
	_, started := readStat(pid)
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return Identity{pid, started, string(bytes.TrimSpace(boot))}, started >= 0 && err == nil
}

// Open returns nil if the process has gone.
func (id Identity) Open() *Process {
	if now, found := Identify(id.PID); !found || now != id {
		return nil
	}
	p, _ := Open(id.PID)
	return p
}

// readStat returns a process's name and the tick at which it started, or -1 if it has gone.
func readStat(pid int) (name string, started int64) {
	const startTime = 19 // among the fields after the name; see proc_pid_stat(5)
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	open, end := bytes.IndexByte(stat, '('), bytes.LastIndexByte(stat, ')')
	fields := bytes.Fields(stat[end+1:])
	if open < 0 || len(fields) <= startTime {
		return "", -1
	}
	started, _ = strconv.ParseInt(string(fields[startTime]), 10, 64)
	return string(stat[open+1 : end]), started
}
