// For the benchmarks: the ten conditions of stateless.yaml.
permit (principal, action, resource);
forbid (principal, action, resource) when { context.target.table == "users" };
forbid (principal, action, resource) when { context.target.table == "payments" };
forbid (principal, action, resource) when { context.target.trust == "external" };
forbid (principal, action, resource) when { context.target.host == "evil.test" };
forbid (principal, action, resource) when { context.data.classification == "secret" };
forbid (principal, action, resource) when { context.data.classification == "pii" };
forbid (principal, action, resource) when { context.data.rows == 1000 };
forbid (principal, action, resource) when { context.input.status == "deleted" };
forbid (principal, action, resource) when { context.input.ticket == "SEC-1" };
forbid (principal, action, resource) when { context.step_name == "delete_ticket" };
