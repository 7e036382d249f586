package balance

import (
	"encoding/json"
	"slices"
	"strconv"
	"testing"
	"time"
)

const hold = time.Minute

func pickerOf(size int, ids ...uint32) *Picker {
	spec := Spec{Policy: PolicyMaglev, TableSize: size}
	for _, id := range ids {
		spec.Choices = append(spec.Choices, Choice{ID: id, Name: nameOf(id), Weight: 1, Load: new(Load)})
	}
	return NewPicker(spec, nil)
}

func nameOf(id uint32) string { return strconv.Itoa(int(id)) }

func after(d time.Duration, dead ...uint32) Moment {
	return Moment{time.Unix(1e9, 0).Add(d), hold, func(id uint32) bool { return !slices.Contains(dead, id) }}
}

func expectEarlierOwners(t *testing.T, h *History, want ...uint32) {
	t.Helper()
	if got := slices.Compact(slices.Sorted(h.EarlierOwners)); !slices.Equal(got, want) {
		t.Errorf("the earlier owners are %v, want %v", got, want)
	}
}

func TestASlotKeepsItsOldestOwnerUntilThatIsDeadOrForgotten(t *testing.T) {
	third := pickerOf(31, 3)
	h := NewHistory(pickerOf(31, 1)).Next(pickerOf(31, 2), after(0)).Next(third, after(hold/2))
	expectEarlierOwners(t, h.Next(third, after(hold)), 1)
	for _, over := range []*History{h.Next(third, after(hold/2, 1)), h.Next(third, after(hold+5*time.Second))} {
		expectEarlierOwners(t, over)
		if left := over.Settle(over, func(slot int) bool { return slot == 7 }); over.Unsettled() != 31 || left.Unsettled() != 1 {
			t.Errorf("%d slots are pinned, and %d once only one has strays", over.Unsettled(), left.Unsettled())
		}
	}
	h.Rely()
	expectEarlierOwners(t, h.Next(third, after(hold)).Next(third, after(2*hold)), 1)
}

func TestADeadBackendsSlotsAreSettledAtOnce(t *testing.T) {
	if h := NewHistory(pickerOf(31, 1, 2)).Next(pickerOf(31, 2), after(0, 1)); h.Unsettled() != 0 {
		t.Errorf("%d slots are unsettled", h.Unsettled())
	}
}

func FuzzRestoreHistory(f *testing.F) {
	h := NewHistory(pickerOf(31, 1, 2)).Next(pickerOf(53, 2, 3), after(0)).Next(pickerOf(53, 3), after(0))
	seed, _ := json.Marshal(h.Save(nameOf))
	f.Add(seed)
	f.Add([]byte(`{"size":7,"moves":[{"earlier":"1","slots":"AAc="}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		var saved SavedHistory
		restorer := Restorer{IDOf: func(name string) uint32 { id, _ := strconv.Atoi(name); return uint32(id) }, Deadline: time.Time.UTC}
		if err := json.Unmarshal(data, &saved); err != nil || len(saved.Backends()) > 100 || saved.Size > 1000 {
			return
		}
		restored, err := restorer.Restore(&saved)
		if slices.Equal(data, seed) && (err != nil || restored.Unsettled() != h.Unsettled()) {
			t.Fatalf("a saved history does not come back: %v", err)
		}
		if err == nil {
			restored.Next(h.picker, after(0)).Lookup(&Request{FlowHash: 1 << 63, Source: request(1).Source})
		}
	})
}
