// The badge and the warnings: whether clients are served, and if not, why.

import { byId, count, duration, element, update } from "./dom.js";
import { paginate } from "./pager.js";
import { recentSpan } from "./rates.js";
import { failingFamilies, isDown } from "./select.js";

const warningsPerPage = 3;
// Fewer refusals than these are the noise of any public service.
const [minRefusals, minRefusedShare] = [5, 0.1];

export function setBadge(colour, text) {
  byId("verdict").className = `badge ${colour}`;
  update(byId("verdict"), text);
  document.title = `${text} · fwd ${location.host}`;
}

// badge goes by the worst service too, because a node stays ready while a service fails.
function badge({ node, services }) {
  const failing = services.filter((s) => failingFamilies(s).length > 0);
  if (node.state === "failing") return ["bad", "Not ready"];
  if (failing.length > 1) return ["bad", `${count(failing.length, "service")} failing`];
  if (failing.length === 1) {
    const [service] = failing;
    return ["bad", `Service ${service.name} failing${service.state === "failing" ? "" : ` for ${failingFamilies(service)[0].family.replace("ip", "IP")}`}`];
  }
  return node.state === "serving" ? ["good", "Forwarding"] : ["warn", "Forwarding, degraded"];
}

// refusals tells of rules and limits at work. They are no fault, so the verdict may be silent on them.
function refusals(services) {
  return services
    .filter(({ proxy, state, recent }) => proxy && state !== "failing" && recent.refused >= Math.max(minRefusals, minRefusedShare * (recent.requests || recent.flows)))
    .map(({ name, recent, faults }) => {
      const [commonest] = Object.keys(faults.recent).sort((a, b) => faults.recent[b] - faults.recent[a]);
      return { state: "degraded", text: `service ${name}: fwd has refused ${recent.refused} requests or connections in ${duration(recentSpan)}; the commonest fault is ${commonest}` };
    });
}

const distant = ({ code }) => code === "certificate_expiring";

const notice = ({ state, text, backends }) => element("div", `notice ${state}`,
  element("p", "", `${text[0].toUpperCase()}${text.slice(1)}.`),
  ...(backends ? [element("ul", "", ...backends.map((sentence) => element("li", "", sentence)))] : []));

export function drawHeader(status) {
  const backends = status.pools.flatMap((pool) => pool.backends);
  const refusing = refusals(status.services);
  const remark = (items, noun, what) => items.length > 0 && `${count(items.length, noun)} ${what}`;
  const [colour, text] = badge(status);
  setBadge(colour, [
    text, remark(backends.filter(isDown), "backend", "down"), colour !== "bad" && remark(backends.filter((b) => b.fault && !isDown(b)), "backend", "failing"),
    remark(status.services.filter((s) => s.maintenance), "service", "in maintenance"), refusing.length > 0 && "refusing clients",
  ].filter(Boolean).join(", "));
  const [shown, pager] = paginate("warnings", [...status.warnings.filter((w) => !distant(w)), ...refusing, ...status.warnings.filter(distant)], warningsPerPage, "warning");
  update(byId("notices"), pager, ...shown.map(notice));
  const uptime = duration(Date.parse(status.at) - Date.parse(status.started_at));
  update(byId("about"), `${location.host} · ${status.version} · up ${uptime} · ${count(status.config.reloads, "reload")}`);
}
