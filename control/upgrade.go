package control

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
)

// Upgrade hands over to a new process, which runs binary or, if that is empty, the program
// that this process was started as. If it fails before ownership has passed, this process
// carries on.
func (b *balancer) Upgrade(binary string) (admin.UpgradeResult, error) {
	if len(b.options.Command) == 0 {
		return admin.UpgradeResult{}, errors.New("this program has no command line with which to start its successor")
	}
	result := admin.UpgradeResult{Binary: cmp.Or(binary, b.options.Command[0])}
	b.Log.Info("upgrading", zap.String("binary", result.Binary))
	err := b.handOver(&result)
	if err != nil && !b.ownership.Passive() {
		b.Log.Error("upgrade failed; this process carries on", zap.Error(err))
		return result, fmt.Errorf("the upgrade failed, and the running fwd carries on: %w", err)
	}
	return result, err
}

func (b *balancer) handOver(result *admin.UpgradeResult) error {
	if err := b.Anycast.CheckHandover(); err != nil {
		return err
	}
	if err := errors.Join(waitForWriter(b.options.File), b.Etcd.SaveLastGood()); err != nil {
		return err
	}
	listeners, err := b.HTTP.Files()
	if err != nil {
		return err
	}
	for _, file := range listeners {
		defer file.Close()
	}
	handed, err := b.Packets.HandOver(append([]string{result.Binary}, b.options.Command[1:]...), listeners)
	if err != nil {
		return err
	}
	// From here on, this process cannot resume.
	b.admin.StopAccepting()
	b.monitor.HandOver()
	if err := b.ownership.Release(handed.Successor); err != nil {
		return err
	}
	var gap time.Duration
	if !handed.PausedAt.IsZero() {
		gap = time.Since(handed.PausedAt)
	}
	result.PID, result.Flows, result.GapSeconds = handed.Successor.PID(), handed.Flows, gap.Seconds()
	notifyMainPID(result.PID)
	b.Log.Info("upgraded", zap.Int("pid", result.PID), zap.Int("flows", result.Flows), zap.Duration("gap", gap))
	return nil
}
