package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/internal/lab"
)

const (
	// Each network namespace has a pktgen of its own.
	pktgenFolder  = "/proc/thread-self/net/pktgen/"
	pktgenTimeout = 10 * time.Second
	// MaxPktgenFlows is how many flows differ by their client's address alone.
	MaxPktgenFlows = 1 << 22
)

// HasPktgen reports whether the kernel's generator is built in or loaded.
// Loading it would change the whole machine, so that is left to the user.
func HasPktgen() bool {
	_, err := os.Stat(pktgenFolder + "pgctrl")
	return err == nil
}

func (r *Rig) sendByPktgen(ctx context.Context, size int, length time.Duration) (flood Flood, err error) {
	thread := fmt.Sprintf("kpktgend_%d", r.CPUs.Secondary)
	if err := r.writePktgen(thread, "rem_device_all", "add_device "+device); err != nil {
		return flood, err
	}
	err = r.writePktgen(device, "count 0", "delay 0", "flag NO_TIMESTAMP", fmt.Sprint("pkt_size ", size),
		"src_mac "+wire.FarMAC.String(), "dst_mac "+wire.BalancerMAC.String(),
		"src_min "+wire.Client(0).String(), "src_max "+wire.Client(uint32(r.Flows-1)).String(),
		"dst_min "+wire.VIP.String(), "dst_max "+wire.VIP.String(),
		fmt.Sprint("udp_src_min ", wire.FirstPort), fmt.Sprint("udp_src_max ", wire.FirstPort),
		fmt.Sprint("udp_dst_min ", wire.ServicePort), fmt.Sprint("udp_dst_max ", wire.ServicePort))
	if err != nil {
		return flood, err
	}

	// The write of "start" lasts as long as the run.
	ended := make(chan error, 1)
	go func() { ended <- r.writePktgen("pgctrl", "start") }()
	err = r.awaitPktgen(ctx, thread, func(text string) error {
		if !strings.Contains(text, "Running: "+device) {
			return fmt.Errorf("pktgen did not start: %s", text)
		}
		return nil
	})
	if err == nil {
		err = sleep(ctx, length)
	}
	if err := errors.Join(err, r.stopPktgen(ended)); err != nil {
		return flood, err
	}
	err = r.awaitPktgen(ctx, device, func(text string) (err error) {
		flood, err = parsePktgen(text)
		return err
	})
	return flood, err
}

// stopPktgen repeats the command, because a stop that arrives before the start is lost.
func (r *Rig) stopPktgen(ended <-chan error) error {
	for {
		if err := r.writePktgen("pgctrl", "stop"); err != nil {
			return err
		}
		select {
		case err := <-ended:
			return err
		case <-time.After(lossTimeout):
		}
	}
}

func (r *Rig) writePktgen(file string, commands ...string) error {
	return r.far.Do(func() error {
		for _, command := range commands {
			if err := os.WriteFile(pktgenFolder+file, []byte(command+"\n"), 0); err != nil {
				return fmt.Errorf("tell pktgen %q: %w", command, err)
			}
		}
		return nil
	})
}

func (r *Rig) awaitPktgen(ctx context.Context, file string, check func(text string) error) error {
	return lab.Await(ctx, pktgenTimeout, func() error {
		return r.far.Do(func() error {
			text, err := os.ReadFile(pktgenFolder + file)
			if err != nil {
				return err
			}
			return check(string(text))
		})
	})
}

var pktgenResult = regexp.MustCompile(`(?s)Result: OK: (\d+)\(c\d+\+d\d+\) usec, (\d+) .*errors: (\d+)`)

// parsePktgen reads a device's file after a run. pktgen's errors are frames
// that the veth had no room for, so they were offered too.
func parsePktgen(text string) (Flood, error) {
	match := pktgenResult.FindStringSubmatch(text)
	if match == nil {
		return Flood{}, fmt.Errorf("pktgen gave no result: %s", text)
	}
	microseconds, err1 := strconv.ParseInt(match[1], 10, 64)
	sent, err2 := strconv.ParseUint(match[2], 10, 64)
	refused, err3 := strconv.ParseUint(match[3], 10, 64)
	return Flood{Offered: sent + refused, Length: time.Duration(microseconds) * time.Microsecond}, errors.Join(err1, err2, err3)
}
