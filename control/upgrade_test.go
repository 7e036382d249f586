package control_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/fwd/internal/lab/loopback"
)

func TestAFailedUpgradeLeavesEverythingWorking(t *testing.T) {
	for name, upgrade := range map[string]func(*rig) error{
		"no binary": func(r *rig) error { return errorOf(r.Upgrade(r.t.Context(), r.File+".missing")) },
		"exit": func(r *rig) error {
			defer r.FailSuccessors()()
			return errorOf(r.Upgrade(r.t.Context(), ""))
		},
		"killed": func(r *rig) error {
			finish := r.beginSlowUpgrade()
			r.Newest().Signal(syscall.SIGKILL)
			return finish()
		},
		"port in use": func(r *rig) error {
			r.Write(strings.Replace(r.config("", ""), r.Address, r.a.Address, 1))
			return errorOf(r.Upgrade(r.t.Context(), ""))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "", "")
			old, stream := r.Process(), r.streamFrom(r.a)
			if err := upgrade(r); err == nil || !strings.Contains(err.Error(), "carries on") {
				t.Fatalf("the upgrade ended with %v", err)
			}
			if pid := r.MustStatus().PID; pid != old.PID {
				t.Fatalf("process %d answers, want %d", pid, old.PID)
			}
			r.checkStillSteering()
			r.b = loopback.NewBackend(t, "c")
			check(t, r.Apply(r.config("", "")))
			r.awaitServedBy("c")
			check(t, errorOf(r.Upgrade(t.Context(), "")))
			check(t, errors.Join(r.checkServedBy("c"), stream.Flowing()))
		})
	}
}

func TestSIGTERMDuringAnUpgradeEndsBothProcesses(t *testing.T) {
	for name, successorHangs := range map[string]bool{"hung successor": true, "quick successor": false} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "", "")
			old, stall := r.Process(), r.HoldSuccessor()
			old.Signal(syscall.SIGUSR2)
			stall.AwaitReached()
			successor := r.Newest()
			old.Signal(syscall.SIGTERM)
			if !successorHangs {
				stall.Release()
			}
			old.AwaitExit()
			successor.AwaitExit()
			if _, err := os.Stat(r.Socket); err == nil {
				t.Error("the admin socket is left, so the stop was not clean")
			}
		})
	}
}

func TestAReloadDuringAnUpgradeIsNotLost(t *testing.T) {
	for _, bySignal := range []bool{true, false} {
		for _, fails := range []bool{true, false} {
			t.Run(fmt.Sprintf("signal=%t/fails=%t", bySignal, fails), func(t *testing.T) {
				r := newRig(t, "", "")
				old, file := r.Process(), r.slowDownFile()
				upgraded := inBackground(func() error { return errorOf(r.Upgrade(t.Context(), "")) })
				file.awaitReader() // so the successor has the earlier text

				r.b = loopback.NewBackend(t, "c")
				r.Write(r.config("", ""))
				reloaded := inBackground(func() error {
					if bySignal {
						return nil
					}
					return errorOf(r.Reload(t.Context()))
				})
				if bySignal {
					old.Signal(syscall.SIGHUP)
				}
				check(t, r.checkServedBy("a", "b"))
				if fails {
					file.text = []byte("nonsense")
				}
				file.finish()
				if err := <-upgraded; (err != nil) != fails {
					t.Fatalf("the upgrade ended with %v", err)
				}
				check(t, <-reloaded)
				r.awaitServedBy("a", "c")
			})
		}
	}
}

func TestALingeringProcessEndsADrainOnTime(t *testing.T) {
	r := newRig(t, "drain_timeout: 1500ms", "")
	old, drained, other := r.Process(), r.streamFrom(r.a), r.streamFrom(r.b)
	backends, err := r.Drain(t.Context(), "app", r.a.Address)
	check(t, err)
	check(t, errorOf(r.Upgrade(t.Context(), "")))
	loopback.Eventually(t, func() error {
		if drained.Err() == nil {
			return errors.New("the stream outlives drain_timeout")
		}
		return nil
	})
	if early := time.Until(*backends[0].DrainDeadline); early > 0 {
		t.Errorf("%s before the deadline, %v", early, drained.Err())
	}
	check(t, other.Flowing())
	other.Close()
	old.AwaitExit()
}
