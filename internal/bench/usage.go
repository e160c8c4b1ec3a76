package bench

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// usage is what processes have consumed. Memory is resident, in MiB, mapped files included.
type usage struct {
	cpu          time.Duration
	memory, peak float64
}

// usage adds up the process and its companions. The sum errs on the high side: their peaks need not
// coincide, and the pages of the executable that they share count once for each.
func (p *process) usage() (usage, error) {
	total, err := p.ownUsage()
	if err != nil {
		return usage{}, err
	}
	for _, companion := range p.companions {
		u, err := companion.ownUsage()
		if err != nil {
			return usage{}, err
		}
		total.cpu += u.cpu
		total.memory += u.memory
		total.peak += u.peak
	}
	return total, nil
}

func (p *process) ownUsage() (usage, error) {
	body, err := get(p.t.ctx, p.url+"/metrics")
	if err != nil {
		return usage{}, err
	}
	metrics := string(body)
	u := usage{
		cpu:    time.Duration(figure(metrics, "process_cpu_seconds_total ") * float64(time.Second)),
		memory: figure(metrics, "process_resident_memory_bytes ") / (1 << 20),
	}
	// Only Linux keeps the peak. Elsewhere the current figure stands for it.
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	u.peak = max(figure(string(status), "VmHWM:")/1024, u.memory)
	return u, nil
}

// figure reads the number on the line of text that starts with name. An absent figure is 0.
func figure(text, name string) float64 {
	_, rest, _ := strings.Cut(text, "\n"+name)
	var v float64
	_, _ = fmt.Sscan(rest, &v)
	return v
}
